"""Problems whose cost can only be measured: trials, readings and campaigns."""
