"""What both wings use to compare conditions: samples, pairs, labellings and sLED."""
