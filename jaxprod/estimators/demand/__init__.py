"""Estimators for revenue that is deflated by an industry's price, not the firm's."""
