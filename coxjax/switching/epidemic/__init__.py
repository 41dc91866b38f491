"""The epidemic curve, its peak and its end. Private."""
