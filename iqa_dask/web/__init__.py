"""The web application: pages made on the server from stored results, and pictures made on demand."""
