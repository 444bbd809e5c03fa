"""The kinds of query, each written once for both engines. Internal.

Each module has a function that runs on one shard, and one that merges the shards' results. An unsharded
index takes the same path with one shard.
"""
