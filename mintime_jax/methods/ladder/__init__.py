"""Lower bounds by value functions: cutting planes fit ever larger bases. The paper's method."""
