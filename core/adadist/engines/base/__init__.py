"""What both engines share: the job they are given, when to stop, and exact refinement."""
