"""What queries run on: worker threads, the served index and the allocator."""
