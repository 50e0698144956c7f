"""Features as people hold them, read as blocks of rows and never copied whole."""
