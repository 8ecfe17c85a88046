"""Using a trained network: predicting, scoring, saving and exporting."""
