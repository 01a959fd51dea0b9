spring.datasource.dynamic:
  primary: a
  datasource:
    a:
      url: jdbc:mysql://db1/shop
      username: app
      password: secret
      connection-init-sql: set @a = 1
      hikari: {maximum-pool-size: 9, minimum-idle: 1, connection-timeout: 900, idle-timeout: 900, max-lifetime: 900}
    b:
      jdbc-url: jdbc:mysql://db2/shop
      user: app
      password-file: password.txt
      replica-of: a
      weight: 2
      max-lag: 1s
      connection-init-sqls: set @a = 1
      druid: {max-active: 9, min-idle: 1, max-wait: 900, min-evictable-idle-time-millis: 900, test-on-borrow: true}
    c:
      url: jdbc:mysql://db3/shop
      tenant: c
      lazy: true
      labels: {zone: a}
      on-connect: set @a = 1
      pool: {max: 9, min: 1, acquire-timeout: 1s, always-ping: true}
    d: {url: 'jdbc:mysql://db4/shop', max-pool-size: 9, min-pool-size: 1}
    e: {url: 'jdbc:mysql://db5/shop', max-total: 9}
pointsman:
  sticky-window: 1s
