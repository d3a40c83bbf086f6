"""What people see: progress, terminal tables and plots."""
