"""A run's folder: its tables, its summary and its picture."""
