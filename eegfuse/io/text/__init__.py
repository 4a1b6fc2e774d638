"""Tables of text, and the devices that write them."""
