greatest(
named_struct('score', 0D, 'earlier', 0, 'arm', 'a'),
named_struct('score', 0.34D
  + 0.033D * coalesce(nanvl(CAST(`age` AS DOUBLE) - 60.0D, 0D), 0D)
  + 0.73D * if(CAST(`site` AS STRING) = 'clinic', 1D, 0D)
  + -0.061D * if(CAST(`site` AS STRING) = 'icu', 1D, 0D)
  + 0.4D * if(CAST(`site` AS STRING) = 'ward', 1D, 0D)
  + 0.074D * coalesce(nanvl(CAST(`age` AS DOUBLE) - 60.0D, 0D), 0D) * if(CAST(`site` AS STRING) = 'clinic', 1D, 0D)
  + -0.0098D * coalesce(nanvl(CAST(`age` AS DOUBLE) - 60.0D, 0D), 0D) * if(CAST(`site` AS STRING) = 'icu', 1D, 0D)
  + 0.042D * coalesce(nanvl(CAST(`age` AS DOUBLE) - 60.0D, 0D), 0D) * if(CAST(`site` AS STRING) = 'ward', 1D, 0D)
  + -1.3D * if(nullif(CAST(`age` AS STRING), 'NaN') IS NULL, 1D, 0D), 'earlier', -1, 'arm', 'b'),
named_struct('score', 0.36D
  + 0.0066D * coalesce(nanvl(CAST(`age` AS DOUBLE) - 60.0D, 0D), 0D)
  + -1.0D * if(CAST(`site` AS STRING) = 'clinic', 1D, 0D)
  + 2.1D * if(CAST(`site` AS STRING) = 'icu', 1D, 0D)
  + -0.15D * if(CAST(`site` AS STRING) = 'ward', 1D, 0D)
  + 0.0083D * coalesce(nanvl(CAST(`age` AS DOUBLE) - 60.0D, 0D), 0D) * if(CAST(`site` AS STRING) = 'clinic', 1D, 0D)
  + -0.00034D * coalesce(nanvl(CAST(`age` AS DOUBLE) - 60.0D, 0D), 0D) * if(CAST(`site` AS STRING) = 'icu', 1D, 0D)
  + 0.012D * coalesce(nanvl(CAST(`age` AS DOUBLE) - 60.0D, 0D), 0D) * if(CAST(`site` AS STRING) = 'ward', 1D, 0D)
  + 2.7D * if(nullif(CAST(`age` AS STRING), 'NaN') IS NULL, 1D, 0D), 'earlier', -2, 'arm', 'c')
).arm
