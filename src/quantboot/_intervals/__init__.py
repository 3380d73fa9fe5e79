"""Summaries of order statistics. They see neither ranks nor data, and work on any backend."""
