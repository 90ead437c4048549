"""From any library's frame to numbers and codes, and back. It knows no formula."""
