"""The etaloop daemon. Its public Python interface is `controller.api`; the rest may change."""
