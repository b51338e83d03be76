"""What a job runs on. `runtime` holds all that starts Ray, and `storage` treats folders and S3 alike."""
