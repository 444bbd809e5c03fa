"""What stands behind `Writer`. Internal.

batch         checks a caller's points
maintenance   the threads that seal tails and merge segments, when `policy` says so
store         the folder, changed one atomic step at a time
cleanup       deletes replaced files once their readers have left
"""
