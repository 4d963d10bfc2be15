"""Testing a mechanism against properties, by searching for small books that break them."""
