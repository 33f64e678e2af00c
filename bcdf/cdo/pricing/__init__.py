"""What tranches pay and lose."""
