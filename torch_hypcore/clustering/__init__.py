"""Centres for rows, and rows to centres."""
