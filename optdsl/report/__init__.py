"""What a result prints, its pictures, and the figures by which results are compared."""
