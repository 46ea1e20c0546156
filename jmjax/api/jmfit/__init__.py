"""The JMFit SAS macro of Zhang et al., as a configuration of the engine."""
