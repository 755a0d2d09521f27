"""The guarantee mode: as few rows as the proved bound allows."""
