"""Reports as text and HTML, and pictures drawn with matplotlib."""
