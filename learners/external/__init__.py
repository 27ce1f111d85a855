"""Scores learned from external rows, whose worth the trial then estimates."""
