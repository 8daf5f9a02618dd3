"""Authorization tables: users from CSV files and SQL databases."""
