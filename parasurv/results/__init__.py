"""Inference, summaries, prediction and storage. Results reach their model through its hooks."""
