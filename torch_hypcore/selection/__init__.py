"""What is selected. Each objective implements `interface.Objective`."""
