"""Read the cells of a table as numbers, dates or categories, and code them as features."""
