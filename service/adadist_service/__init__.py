"""The HTTP service, command line, client and cluster of adadist."""
