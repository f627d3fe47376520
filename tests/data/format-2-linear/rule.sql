CASE WHEN 0.032D
  + -2.5D * if(btrim(string(`ward`), ' \t\r\n\u00a0\u202f') IN ('A'), 1D, 0D)
  + 2.1D * if(btrim(string(`ward`), ' \t\r\n\u00a0\u202f') IN ('B'), 1D, 0D)
  + -1.2D * if(btrim(string(`ward`), ' \t\r\n\u00a0\u202f') IN ('C'), 1D, 0D)
  + 0.4D * if(btrim(string(`ward`), ' \t\r\n\u00a0\u202f') IN ('D'), 1D, 0D)
  + 1.5D * if(btrim(string(`ward`), ' \t\r\n\u00a0\u202f') IN ('E'), 1D, 0D)
  + 0.041D * if(btrim(string(`grade`), ' \t\r\n\u00a0\u202f') IN ('mild'), 1D, 0D)
  + 0.29D * if(btrim(string(`grade`), ' \t\r\n\u00a0\u202f') IN ('moderate'), 1D, 0D)
  + -0.29D * if(btrim(string(`grade`), ' \t\r\n\u00a0\u202f') IN ('none'), 1D, 0D)
  + 0.037D * if(btrim(string(`grade`), ' \t\r\n\u00a0\u202f') IN ('severe'), 1D, 0D) > 0
  THEN 'b'
  ELSE 'a' END
