"""One file for each family: its kernel, its law, its names and its public class."""
