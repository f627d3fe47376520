CASE WHEN btrim(string(`ward`), ' \t\r\n\u00a0\u202f') IN ('A', 'C')
  THEN CASE WHEN btrim(string(`grade`), ' \t\r\n\u00a0\u202f') IN ('none', 'mild')
    THEN 'a'
    ELSE 'b' END
  ELSE CASE WHEN btrim(string(`grade`), ' \t\r\n\u00a0\u202f') IN ('none', 'mild')
    THEN 'b'
    ELSE 'a' END END
