"""The routes: their requests, answers and OpenAPI document."""
