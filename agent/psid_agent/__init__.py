"""Segment Routing Path Segments for Linux."""
