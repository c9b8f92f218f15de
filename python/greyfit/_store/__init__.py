"""What greyfit writes to disk, and reads back."""
