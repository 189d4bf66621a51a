"""Files with one row a cluster and one column a period: schedules and sizes."""
