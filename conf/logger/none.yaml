# No logger. The run's folder still gets history.csv and metrics.json.
