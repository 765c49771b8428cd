"""The configuration: its tables, its files, and the messages for its mistakes."""
