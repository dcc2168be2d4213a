"""Problems and programs as frozen data, and their evaluation."""
