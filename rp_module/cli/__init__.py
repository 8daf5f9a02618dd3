"""The rpctl command."""
