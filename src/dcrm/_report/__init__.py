"""What a run leaves for people to look at: its folder, pictures and reports."""
