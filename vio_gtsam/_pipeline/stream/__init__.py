"""From measurements in any order to estimates."""
