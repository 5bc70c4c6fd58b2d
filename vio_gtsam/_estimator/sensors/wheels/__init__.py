"""A wheeled vehicle: its speed, its yaw rate, and that it neither slides nor lifts off."""
