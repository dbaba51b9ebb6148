"""Reading the logs that labs write."""
