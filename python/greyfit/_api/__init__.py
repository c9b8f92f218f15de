"""The public classes and functions. They check arguments and call down."""
