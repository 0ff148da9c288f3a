"""A run's folder: its tables, its summary and its picture. It imports `scenario` and below."""
