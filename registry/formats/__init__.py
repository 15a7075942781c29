"""Small formats that people hand in or take away. None needs the database."""
