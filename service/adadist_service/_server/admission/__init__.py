"""Whether a request is let in: API keys, rate limits and quotas."""
