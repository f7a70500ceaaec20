"""Problems that users write: in Pyomo, or by the `Problem` protocol, in a file of their own."""
