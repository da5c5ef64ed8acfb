"""Labels of periods become an order and a calendar."""
