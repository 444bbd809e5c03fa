"""What every layer uses: errors, checks, metrics, settings, results and threads. Internal."""
