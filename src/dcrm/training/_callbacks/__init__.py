"""The callbacks that every run of the application has."""
