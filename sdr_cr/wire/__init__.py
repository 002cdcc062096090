"""What crosses a socket: the publisher, subscribers, control requests and PMT."""
