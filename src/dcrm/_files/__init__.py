"""Users' files: reading problems from them, and writing results."""
