"""The program that runs in a home: `flexcast run`, and the technician's tools."""
