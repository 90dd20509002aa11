"""What a user could build the lifecycle on instead. None of it is a dependency of the product."""
