"""The risk filter for points, which pass through each other and whose command is their velocity."""
